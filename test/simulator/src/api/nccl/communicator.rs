//! One rank of a communicator, and the operations that it is asked for.

use std::collections::HashMap;
use std::process;

use super::board::{self, Need};
use super::queue::{Group, Operation};
use super::{Code, Fault, Outcome};
use crate::api::Handle;

/// The name and size of each `ncclDataType_t`.
const TYPES: [(&str, usize); 10] = [
    ("int8", 1),
    ("uint8", 1),
    ("int32", 4),
    ("uint32", 4),
    ("int64", 8),
    ("uint64", 8),
    ("float16", 2),
    ("float32", 4),
    ("float64", 8),
    ("bfloat16", 2),
];

#[derive(Clone, Copy)]
pub enum Kind {
    Send { peer: i32 },
    Receive { peer: i32 },
    Reduce { root: i32 },
    AllReduce,
    ReduceScatter,
    AllGather,
    Broadcast { root: i32 },
}

/// The arguments of a call that communicates.
pub struct Call {
    pub kind: Kind,
    pub from: u64,
    pub to: u64,
    pub count: usize,
    pub dtype: u32,
}

pub struct Communicator {
    id: String,
    rank: usize,
    ranks: usize,
    pub is_blocking: bool,
    /// The process of each rank, once all have joined.
    processes: Option<Vec<u32>>,
    /// A call that has returned `ncclInProgress`. It takes effect only when it is polled.
    pub unsettled: Option<Group>,
    pub failure: Option<Code>,
    /// How many posts of each series have been named.
    counts: HashMap<String, usize>,
}

impl Communicator {
    pub fn join(id: String, rank: i32, ranks: i32, device: i32, is_blocking: bool) -> Outcome<Self> {
        let (rank, ranks) = (index("rank", rank, ranks.max(0) as usize)?, ranks as usize);
        if !board::has(&id) {
            return Err(Fault::new(Code::InvalidArgument, "the id did not come from ncclGetUniqueId"));
        }
        let name = format!("{id}.member.{rank}");
        if board::has(&name) {
            return Err(Fault::usage(format!("rank {rank} has joined already")));
        }
        board::post(&name, &serde_json::json!([process::id(), ranks, device]).to_string(), &[])?;
        Ok(Self {
            id,
            rank,
            ranks,
            is_blocking,
            processes: None,
            unsettled: None,
            failure: None,
            counts: HashMap::new(),
        })
    }

    /// Whether all ranks have joined.
    pub fn meet(&mut self) -> Outcome<bool> {
        if self.processes.is_some() {
            return Ok(true);
        }
        let (mut processes, mut devices) = (Vec::new(), HashMap::new());
        for rank in 0..self.ranks {
            let Ok((heading, _)) = board::read(&format!("{}.member.{rank}", self.id)) else { return Ok(false) };
            let (process, ranks, device): (u32, usize, i32) = serde_json::from_str(&heading).expect("`join` wrote it");
            if ranks != self.ranks {
                return Err(Fault::usage(format!("rank {rank} counts {ranks} ranks, and this one {}", self.ranks)));
            }
            if let Some(other) = devices.insert(device, rank) {
                return Err(Fault::usage(format!("ranks {other} and {rank} both use GPU {device}")));
            }
            processes.push(process);
        }
        self.processes = Some(processes);
        Ok(true)
    }

    /// Returns the posts by which the other ranks will say that they have aborted too.
    pub fn abort(self) -> Outcome<Vec<Need>> {
        let name = |rank| format!("{}.aborted.{rank}", self.id);
        board::post(&name(self.rank), "", &[])?;
        Ok(self.processes.iter().flatten().enumerate().map(|(rank, &process)| (process, name(rank))).collect())
    }

    /// Gives a call its place in the order of those that it must match.
    pub fn admit(&mut self, handle: Handle, call: Call) -> Outcome<Operation> {
        if let Some(code) = self.failure {
            return Err(Fault::new(code, "the communicator has failed, and can only be aborted"));
        }
        let Some(processes) = self.processes.clone().filter(|_| self.unsettled.is_none()) else {
            return Err(Fault::usage("the last call is still in progress; poll ncclCommGetAsyncError first"));
        };
        let (dtype, size) = TYPES[index("data type", call.dtype as i32, TYPES.len())?];
        let (rank, ranks, elements) = (self.rank, self.ranks, format!("{} of {dtype}", call.count));
        let mut next = |series: String| {
            let count = self.counts.entry(series.clone()).or_default();
            *count += 1;
            format!("{}.{series}.{count}", self.id)
        };
        // How many times `count` elements this rank reads, and how many times it writes them.
        let (signature, [reads, writes]) = match call.kind {
            Kind::Send { peer } => (format!("a message of {elements} from rank {rank} to rank {peer}"), [1, 0]),
            Kind::Receive { peer } => (format!("a message of {elements} from rank {peer} to rank {rank}"), [0, 1]),
            Kind::AllReduce => (format!("ncclAllReduce of {elements}"), [1, 1]),
            Kind::ReduceScatter => (format!("ncclReduceScatter of {elements}"), [ranks, 1]),
            Kind::AllGather => (format!("ncclAllGather of {elements}"), [1, ranks]),
            Kind::Reduce { root } => {
                (format!("ncclReduce of {elements} to rank {root}"), [1, (index("root", root, ranks)? == rank).into()])
            }
            Kind::Broadcast { root } => {
                let is_root = index("root", root, ranks)? == rank;
                (format!("ncclBroadcast of {elements} from rank {root}"), [is_root.into(), 1])
            }
        };
        let (post, needs) = match call.kind {
            Kind::Send { peer } | Kind::Receive { peer } => {
                let (peer, is_send) = (index("peer", peer, ranks)?, matches!(call.kind, Kind::Send { .. }));
                let (from, to) = if is_send { (rank, peer) } else { (peer, rank) };
                let (own, other) = if is_send { ("send", "receive") } else { ("receive", "send") };
                let stem = next(format!("{own}.{from}.{to}"));
                let need: Need = (processes[peer], stem.replace(own, other));
                (stem, vec![need])
            }
            _ => {
                let stem = next("collective".into());
                (format!("{stem}.{rank}"), (0..ranks).map(|rank| (processes[rank], format!("{stem}.{rank}"))).collect())
            }
        };
        let bytes = (call.count as u64).saturating_mul(size as u64);
        let buffer = |start: u64, times: usize| {
            (times > 0).then(|| start..start.saturating_add(bytes.saturating_mul(times as u64)))
        };
        let (from, to) = (buffer(call.from, reads), buffer(call.to, writes));
        let adds = matches!(call.kind, Kind::Reduce { .. } | Kind::AllReduce | Kind::ReduceScatter);
        let own_piece = if reads.max(writes) > 1 { bytes.saturating_mul(rank as u64) } else { 0 };
        Ok(Operation { communicator: handle, signature, post, needs, from, to, own_piece, adds, dtype })
    }
}

fn index(what: &str, value: i32, count: usize) -> Outcome<usize> {
    let valid = usize::try_from(value).ok().filter(|&value| value < count);
    valid.ok_or_else(|| Fault::new(Code::InvalidArgument, format!("{what} {value} is not below {count}")))
}
