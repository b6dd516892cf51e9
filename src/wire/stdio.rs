//! This process's standard streams, without a thread in between where the system allows it.

use tokio::io::{AsyncRead, AsyncWrite};

pub type Input = Box<dyn AsyncRead + Send + Unpin>;
pub type Output = Box<dyn AsyncWrite + Send + Unpin>;

#[cfg(unix)]
pub fn streams() -> (Input, Output) {
    use std::os::fd::{AsFd, BorrowedFd};
    use std::os::unix::fs::FileTypeExt;

    use tokio::net::UnixStream;
    use tokio::net::unix::pipe;

    // Node-based IDEs hand over sockets, not FIFOs.
    fn socket(stream: BorrowedFd<'_>) -> Option<UnixStream> {
        let file = std::fs::File::from(stream.try_clone_to_owned().ok()?);
        file.metadata().ok().filter(|metadata| metadata.file_type().is_socket())?;
        let socket = std::os::unix::net::UnixStream::from(std::os::fd::OwnedFd::from(file));
        socket.set_nonblocking(true).ok()?;
        UnixStream::from_std(socket).ok()
    }

    let (stdin, stdout) = (std::io::stdin(), std::io::stdout());
    let input: Input = match (
        socket(stdin.as_fd()),
        stdin.as_fd().try_clone_to_owned().and_then(pipe::Receiver::from_owned_fd),
    ) {
        (Some(socket), _) => Box::new(socket),
        (None, Ok(pipe)) => Box::new(pipe),
        (None, Err(_)) => Box::new(tokio::io::stdin()),
    };
    let output: Output = match (
        socket(stdout.as_fd()),
        stdout.as_fd().try_clone_to_owned().and_then(pipe::Sender::from_owned_fd),
    ) {
        (Some(socket), _) => Box::new(socket),
        (None, Ok(pipe)) => Box::new(pipe),
        (None, Err(_)) => Box::new(tokio::io::stdout()),
    };
    (input, output)
}

#[cfg(not(unix))]
pub fn streams() -> (Input, Output) {
    (Box::new(tokio::io::stdin()), Box::new(tokio::io::stdout()))
}
