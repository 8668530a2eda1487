//! Where the policy gets its tables.

use core::ops::DerefMut;

pub trait Memory: Copy {
    type Array<T: Copy>: DerefMut<Target = [T]>;

    /// It may fail at any time. The policy then does without.
    fn array<T: Copy>(self, len: usize, item: T) -> Option<Self::Array<T>>;
}
