//! How a step ends: each rank tells every other how it fared, so that all succeed or all fail.
//!
//! A rank discards whatever comes before a peer's verdict. That completes the peer's sends, and leaves nothing
//! of a failed step for the next one to find.

use std::ffi::c_int;
use std::fmt::{self, Display};
use std::time::Duration;

use super::world::{self, Envelope};
use super::{Link, Patience, Pending, State, Tag};
use crate::RankError;

/// How long ranks have to answer an alarm. Those that do were only waiting for the ones that do not.
const GRACE: Duration = Duration::from_secs(1);
/// Keeps a verdict short enough for MPI to send at once.
const MAX_TEXT_BYTES: usize = 3000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Join,
    Load,
    Call,
    Agree,
    Finish,
}

impl Step {
    const ALL: [Self; 5] = [Self::Join, Self::Load, Self::Call, Self::Agree, Self::Finish];
}

impl Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Join => "joining",
            Self::Load => "loading a program",
            Self::Call => "in a call",
            Self::Agree => "agreeing on an outcome",
            Self::Finish => "finishing",
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Done,
    /// Stopped for want of a message from a rank whose step had ended.
    Followed,
    Failed,
    /// Gave up waiting, or lost the use of a library.
    Alarmed,
}

impl Fate {
    const ALL: [Self; 4] = [Self::Done, Self::Followed, Self::Failed, Self::Alarmed];
}

#[derive(Clone)]
struct Verdict {
    step: Step,
    fate: Fate,
    balance: i64,
    /// What the step shares with the other ranks, or why it failed.
    body: Vec<u8>,
}

impl Verdict {
    fn encode(&self) -> Vec<u8> {
        [&[self.step as u8, self.fate as u8][..], &self.balance.to_le_bytes(), &self.body].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[step, fate], rest) = bytes.split_first_chunk()?;
        let (balance, body) = rest.split_first_chunk()?;
        let (step, fate) = (*Step::ALL.get(usize::from(step))?, *Fate::ALL.get(usize::from(fate))?);
        Some(Self { step, fate, balance: i64::from_le_bytes(*balance), body: body.to_vec() })
    }
}

impl Link {
    /// Ends a step. Returns what each rank has shared, or else this rank's own error, or else another's.
    pub fn agree<E: Display + From<RankError>>(
        &mut self,
        step: Step,
        outcome: Result<Vec<u8>, E>,
    ) -> Result<Vec<Vec<u8>>, E> {
        if self.has_ended() {
            return Err(outcome.err().unwrap_or_else(|| RankError::Closed.into()));
        }
        let (fate, body, own_error) = match (outcome, self.state) {
            (Ok(body), _) => (Fate::Done, body, None),
            (Err(error), State::Interrupted) => (Fate::Followed, abridged(&error), None),
            (Err(error), State::Alarmed) => (Fate::Alarmed, abridged(&error), Some(error)),
            (Err(error), _) => (Fate::Failed, abridged(&error), Some(error)),
        };
        let mut verdicts = vec![None; self.seat().ranks];
        let own = Verdict { step, fate, balance: self.balance, body };
        let collected = self.collect(own, &mut verdicts);
        self.balance = 0;

        let has = |fate| verdicts.iter().flatten().any(|verdict| verdict.fate == fate);
        let is_finish = verdicts.iter().flatten().any(|verdict| verdict.step == Step::Finish);
        self.state = if is_finish { State::Finished } else { State::Open };
        if collected.is_err() || has(Fate::Alarmed) {
            self.state = State::Closed;
            world::abandon();
        }
        // A rank that gave up waiting may blame one that was only waiting too. Silence is better evidence.
        let is_silence = matches!(&collected, Err(RankError::Stalled { ranks, .. }) if !ranks.is_empty());
        if let Some(error) = own_error.filter(|_| fate == Fate::Failed || !is_silence) {
            return Err(error);
        }
        first_with(Fate::Failed, &verdicts)?;
        collected?;
        first_with(Fate::Alarmed, &verdicts)?;
        Ok(judge(verdicts.into_iter().flatten().collect())?)
    }

    /// Sends this rank's verdict, and waits for the others' and for every message that is under way.
    fn collect(&mut self, own: Verdict, verdicts: &mut [Option<Verdict>]) -> Result<(), RankError> {
        self.expected.iter_mut().for_each(|expected| expected.clear());
        let mut is_alarmed = own.fate == Fate::Alarmed;
        let (rank, encoded) = (self.seat().rank, own.encode());
        verdicts[rank] = Some(own);
        let tag = match self.state {
            _ if is_alarmed => Tag::Alarm,
            State::CalledOff => Tag::CallOff,
            _ => Tag::Verdict,
        };
        self.tell_silent(verdicts, tag, &encoded)?;
        if !is_alarmed {
            let is_alarm = |verdict: &Verdict| verdict.fate == Fate::Alarmed;
            self.listen(verdicts, self.limit, |verdicts| verdicts.iter().flatten().any(is_alarm))?;
            is_alarmed = verdicts.iter().flatten().any(is_alarm);
        }
        if self.is_settled(verdicts) {
            return Ok(());
        }
        let silent_at_limit = silent(verdicts);
        if !is_alarmed {
            let stalled = RankError::Stalled { ranks: silent_at_limit.clone(), limit: self.limit };
            let alarm = Verdict { step: Step::Agree, fate: Fate::Alarmed, balance: 0, body: abridged(&stalled) };
            self.tell_silent(verdicts, Tag::Alarm, &alarm.encode())?;
        }
        self.listen(verdicts, GRACE, |_| false)?;
        match silent(verdicts) {
            ranks if !ranks.is_empty() => Err(RankError::Stalled { ranks, limit: self.limit }),
            // The alarm's own message says what went wrong.
            _ if is_alarmed => Ok(()),
            _ => Err(RankError::Stalled { ranks: silent_at_limit, limit: self.limit }),
        }
    }

    fn tell_silent(&mut self, verdicts: &[Option<Verdict>], tag: Tag, body: &[u8]) -> Result<(), RankError> {
        silent(verdicts).into_iter().try_for_each(|peer| self.tell(peer, tag, body.to_vec()))
    }

    fn is_settled(&self, verdicts: &[Option<Verdict>]) -> bool {
        self.pending.is_empty() && verdicts.iter().all(Option::is_some)
    }

    /// Takes verdicts until all is settled, time is up, or `is_enough`.
    fn listen(
        &mut self,
        verdicts: &mut [Option<Verdict>],
        limit: Duration,
        is_enough: impl Fn(&[Option<Verdict>]) -> bool,
    ) -> Result<(), RankError> {
        let mut patience = Patience::new(self.has_own_core);
        loop {
            for (peer, verdict) in verdicts.iter_mut().enumerate() {
                while verdict.is_none()
                    && let Some(envelope) = self.world.peek(Some(peer), None)?
                {
                    *verdict = self.verdict_in(envelope)?;
                }
            }
            self.advance()?;
            if self.is_settled(verdicts) || is_enough(verdicts) || patience.pause(!self.pending.is_empty()) > limit {
                return Ok(());
            }
        }
    }

    fn verdict_in(&mut self, envelope: Envelope) -> Result<Option<Verdict>, RankError> {
        let peer = envelope.peer;
        if envelope.tag == Tag::Tensor as c_int {
            let mut buffer = vec![0; envelope.bytes];
            // SAFETY: the buffer is as long as the message, is kept with the request, and does not move.
            let request = unsafe { self.world.receive(envelope, buffer.as_mut_ptr()) }?;
            self.pending.push(Pending { request, peer, transfer: None, _buffer: buffer });
            return Ok(None);
        }
        let body = self.world.take(envelope)?;
        let foreign = || RankError::Mismatch(format!("rank {peer} runs another version of dynopt"));
        Tag::is_verdict(envelope.tag).then(|| Verdict::decode(&body).ok_or_else(foreign)).transpose()
    }
}

fn silent(verdicts: &[Option<Verdict>]) -> Vec<usize> {
    (0..verdicts.len()).filter(|&rank| verdicts[rank].is_none()).collect()
}

fn abridged(error: &impl Display) -> Vec<u8> {
    let text = format!("{error:#}");
    text[..text.floor_char_boundary(MAX_TEXT_BYTES)].into()
}

fn first_with(fate: Fate, verdicts: &[Option<Verdict>]) -> Result<(), RankError> {
    let mut given = verdicts.iter().enumerate().filter_map(|(rank, verdict)| Some((rank, verdict.as_ref()?)));
    given.find(|(_, verdict)| verdict.fate == fate).map_or(Ok(()), |(rank, verdict)| Err(failure(rank, verdict)))
}

fn failure(rank: usize, verdict: &Verdict) -> RankError {
    RankError::Failed { rank, message: String::from_utf8_lossy(&verdict.body).into_owned() }
}

/// Where no rank has failed by itself, they may yet have disagreed.
fn judge(verdicts: Vec<Verdict>) -> Result<Vec<Vec<u8>>, RankError> {
    let first = verdicts[0].step;
    if let Some(rank) = verdicts.iter().position(|verdict| verdict.step != first) {
        let steps = format!("rank 0 is {first}, and rank {rank} is {}", verdicts[rank].step);
        return Err(RankError::Mismatch(format!("the ranks are out of step: {steps}")));
    }
    if let Some(rank) = verdicts.iter().position(|verdict| verdict.fate == Fate::Followed) {
        return Err(failure(rank, &verdicts[rank]));
    }
    if verdicts.iter().map(|verdict| verdict.balance).sum::<i64>() != 0 {
        return Err(RankError::Mismatch("the ranks are out of step: a message was sent that none expected".into()));
    }
    Ok(verdicts.into_iter().map(|verdict| verdict.body).collect())
}
