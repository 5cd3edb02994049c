use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use dynopt_runtime::AtomicFile;

fn save(path: impl AsRef<Path>, text: &str) -> io::Result<()> {
    let mut file = AtomicFile::create(path)?;
    file.write_all(text.as_bytes())?;
    file.commit()
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[test]
fn nothing_changes_without_a_commit() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("out");
    fs::write(&path, "old").unwrap();
    AtomicFile::create(&path).unwrap().write_all(&[0; 100_000]).unwrap();
    assert_eq!(fs::read_to_string(&path).unwrap(), "old");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn permissions_are_the_usual_ones_or_the_old_ones() {
    let folder = tempfile::tempdir().unwrap();
    let [path, usual] = ["out", "usual"].map(|name| folder.path().join(name));
    fs::write(&usual, "").unwrap();
    save(&path, "first").unwrap();
    assert_eq!(mode(&path), mode(&usual));
    fs::set_permissions(&path, Permissions::from_mode(0o640)).unwrap();
    save(&path, "second").unwrap();
    assert_eq!((mode(&path), fs::read_to_string(&path).unwrap()), (0o640, "second".into()));
}

#[test]
fn links_are_followed_even_to_a_file_that_does_not_exist() {
    let folder = tempfile::tempdir().unwrap();
    let link = folder.path().join("link");
    symlink("target", &link).unwrap();
    for text in ["first", "second"] {
        save(&link, text).unwrap();
        assert_eq!(fs::read_to_string(folder.path().join("target")).unwrap(), text);
        assert!(link.is_symlink());
    }
}

#[test]
fn descriptors_are_written_through() {
    let (mut reader, writer) = io::pipe().unwrap();
    save(format!("/dev/fd/{}", writer.as_raw_fd()), "piped").unwrap();
    let mut received = [0; 5];
    reader.read_exact(&mut received).unwrap();
    assert_eq!(&received, b"piped");

    let named = tempfile::NamedTempFile::new().unwrap();
    let redirected = File::open(named.path()).unwrap();
    save(format!("/dev/fd/{}", redirected.as_raw_fd()), "redirected").unwrap();
    assert_eq!(io::read_to_string(redirected).unwrap(), "redirected");
}

#[test]
fn impossible_destinations_are_errors() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(save(folder.path(), "").unwrap_err().kind(), ErrorKind::IsADirectory);
    assert_eq!(save(folder.path().join("no/out"), "").unwrap_err().kind(), ErrorKind::NotFound);
}
