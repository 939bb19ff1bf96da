//! The pool's locks are never poisoned.

use std::sync::{Mutex, MutexGuard};

pub(super) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("nothing panics under the pool's locks")
}
