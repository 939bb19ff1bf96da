//! From a chain of errors to the code and message that the user gets.

use std::io;

use api::Code;
use block::BlockError;
use cluster::handshake::SecretError;
use cluster::{ViewError, etcd, membership, recovery};
use ebpf_probes::{LoadError, WatchError};
use io_engine::DeviceError;
use serde_json::Value;
use vdisk::SecretFileError;

/// The failure of a command that has an answer all the same. `--json` prints them as one object.
#[derive(Debug, thiserror::Error)]
#[error("{error}")]
pub struct WithAnswer {
    pub answer: Value,
    pub error: api::Error,
}

pub fn no_cluster() -> api::Error {
    let message = "this daemon is not part of a cluster: see --etcd in `sidestep serve --help`";
    api::Error::new(Code::FailedPrecondition, message)
}

/// The code is that of the outermost [`api::Error`], or else follows from another crate's error.
pub fn typed(error: &anyhow::Error) -> api::Error {
    let code = (error.downcast_ref().map(|it: &api::Error| it.code))
        .or_else(|| error.downcast_ref().map(|it: &WithAnswer| it.error.code))
        .or_else(|| of_storage(error))
        .or_else(|| of_cluster(error))
        .or_else(|| of_system(error));
    api::Error::new(code.unwrap_or(Code::Internal), error)
}

fn of_storage(error: &anyhow::Error) -> Option<Code> {
    use catalog::Refusal;
    let assembly = error.downcast_ref().map(|it| match it {
        Refusal::Unreadable { .. } | Refusal::NoQuorum { .. } => Code::Unavailable,
        Refusal::OtherPool { .. } | Refusal::Duplicate { .. } => Code::InvalidArgument,
        _ => Code::FailedPrecondition,
    });
    let block = error.downcast_ref().map(|it| match it {
        BlockError::OutOfRange => Code::InvalidArgument,
        BlockError::NoSpace => Code::NoSpace,
        BlockError::Unreadable => Code::DataLoss,
        BlockError::Unavailable => Code::Unavailable,
    });
    let catalog = error.is::<catalog::CatalogFull>().then_some(Code::NoSpace);
    let secret = error.is::<SecretFileError>().then_some(Code::InvalidArgument);
    assembly.or(block).or(catalog).or(secret)
}

fn of_cluster(error: &anyhow::Error) -> Option<Code> {
    use etcd::Cause;
    use membership::Refusal;
    let of_admission = |refusal: &Refusal| match refusal {
        Refusal::WrongSecret => Code::PermissionDenied,
        Refusal::NameTaken { .. } | Refusal::VdiskNameTaken(_) => Code::AlreadyExists,
        Refusal::AddressTaken { .. } | Refusal::StillRunning { .. } => Code::InUse,
        Refusal::OtherName { .. } | Refusal::OtherNamePrefix(_) => Code::InvalidArgument,
        Refusal::TooManyNodes => Code::NoSpace,
        _ => Code::FailedPrecondition,
    };
    let recovery = error.downcast_ref().map(|it| match it {
        recovery::Refusal::Start(refusal) => of_admission(refusal),
        recovery::Refusal::Running { .. } => Code::InUse,
        recovery::Refusal::NoSuchNode { .. } => Code::NotFound,
        _ => Code::FailedPrecondition,
    });
    let admission = error.downcast_ref().map(of_admission).or(recovery);
    let etcd = error.downcast_ref().map(|it: &etcd::Error| match it.cause {
        Cause::Config(_) | Cause::NotEtcd(_) | Cause::OtherCluster => Code::InvalidArgument,
        Cause::BadCertificate(_)
        | Cause::CredentialsNeeded
        | Cause::WrongPassword
        | Cause::PermissionDenied => Code::PermissionDenied,
        Cause::OutOfSpace | Cause::TooLarge(_) => Code::NoSpace,
        _ => Code::Unavailable,
    });
    let secret = error.downcast_ref().map(|it| match it {
        SecretError::Unreadable(error) => error.into(),
        _ => Code::InvalidArgument,
    });
    admission.or(etcd).or(secret).or(error.is::<ViewError>().then_some(Code::FailedPrecondition))
}

fn of_system(error: &anyhow::Error) -> Option<Code> {
    let device = error.downcast_ref().map(|it| match it {
        DeviceError::NotFound { .. } => Code::NotFound,
        DeviceError::InUse { .. } => Code::InUse,
        DeviceError::ReadOnly { .. } => Code::PermissionDenied,
        DeviceError::Io { error, .. } => error.into(),
        _ => Code::InvalidArgument,
    });
    let probes = error.downcast_ref().map(|it| match it {
        LoadError::NoPrivileges => Code::PermissionDenied,
        _ => Code::FailedPrecondition,
    });
    let watch = error.downcast_ref().map(|it| match it {
        WatchError::Unreadable { error, .. } => error.into(),
        WatchError::TooManyDevices { .. } => Code::NoSpace,
        _ => Code::InvalidArgument,
    });
    let errno = error.downcast_ref().map(|&it: &rustix::io::Errno| Code::from(&it.into()));
    let cause = error.chain().find_map(|it| it.downcast_ref::<io::Error>()).map(Code::from);
    device.or(probes).or(watch).or(errno).or(cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_error_has_the_code_of_the_system_error_that_caused_it() {
        #[derive(Debug, thiserror::Error)]
        #[error("cannot write")]
        struct Unknown(#[source] io::Error);

        let error = Unknown(io::ErrorKind::StorageFull.into());
        assert_eq!(typed(&error.into()).code, Code::NoSpace);
    }
}
