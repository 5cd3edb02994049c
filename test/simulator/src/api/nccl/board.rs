//! The folder in which the processes of a machine post their operations, each as a file that appears whole.

use std::path::PathBuf;
use std::{env, fs, io, process};

use super::{Code, Fault, Outcome};

const FOLDER: &str = "DYNOPT_SIM_NCCL";

/// A post that some process has yet to make, or has made.
pub type Need = (u32, String);

fn path(name: &str) -> Outcome<PathBuf> {
    let unset = || Fault::new(Code::SystemError, format!("{FOLDER} must name a folder that all ranks share"));
    Ok(PathBuf::from(env::var_os(FOLDER).ok_or_else(unset)?).join(name))
}

fn system(error: io::Error) -> Fault {
    Fault::new(Code::SystemError, format!("cannot use the folder in {FOLDER}: {error}"))
}

pub fn post(name: &str, heading: &str, data: &[u8]) -> Outcome {
    let draft = path(&format!("{}.draft", process::id()))?;
    fs::write(&draft, [heading.as_bytes(), b"\n", data].concat()).map_err(system)?;
    fs::rename(draft, path(name)?).map_err(system)
}

pub fn has(name: &str) -> bool {
    path(name).is_ok_and(|path| path.exists())
}

/// The heading and the data of a post.
pub fn read(name: &str) -> Outcome<(String, Vec<u8>)> {
    let mut contents = fs::read(path(name)?).map_err(system)?;
    let end = contents.iter().take_while(|&&byte| byte != b'\n').count();
    let heading = String::from_utf8_lossy(&contents[..end]).into_owned();
    contents.drain(..=end);
    Ok((heading, contents))
}

/// Says that this process will post nothing more until it has all these.
pub fn announce(needs: &[Need]) -> Outcome {
    post(&format!("{}.needs", process::id()), &serde_json::to_string(needs).expect("needs are plain data"), &[])
}

/// Whether what this process has announced can never come, because it is held up by this very process.
pub fn is_deadlocked() -> bool {
    is_stuck(&mut vec![process::id()])
}

/// Whether the last of a chain of waiting processes waits, through others, for the first.
fn is_stuck(chain: &mut Vec<u32>) -> bool {
    let announced = chain.last().and_then(|process| read(&format!("{process}.needs")).ok());
    let needs: Vec<Need> = announced.and_then(|(text, _)| serde_json::from_str(&text).ok()).unwrap_or_default();
    needs.into_iter().filter(|(_, name)| !has(name)).any(|(owner, name)| {
        if chain.contains(&owner) {
            return owner == chain[0];
        }
        chain.push(owner);
        let is_owner_stuck = is_stuck(chain);
        chain.pop();
        // Asked again, because the owner may have posted it just before it got stuck.
        is_owner_stuck && !has(&name)
    })
}
