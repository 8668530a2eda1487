//! The pieces of assembly that [`symbols`](super::symbols) and the wrapper of `dlsym` need on aarch64.

/// Loads a symbol's GOT entry into the first operand.
#[doc(hidden)]
#[macro_export]
macro_rules! load_address {
    ($name:literal) => {
        concat!("adrp {0}, :got:", $name, "\nldr {0}, [{0}, :got_lo12:", $name, "]")
    };
}

/// At a function's entry, makes its return address the argument after these.
#[doc(hidden)]
#[macro_export]
#[rustfmt::skip]
macro_rules! pass_caller {
    () => { "mov x0, x30" };
    ($a:tt) => { "mov x1, x30" };
    ($a:tt $b:tt) => { "mov x2, x30" };
    ($a:tt $b:tt $c:tt $d:tt) => { "mov x4, x30" };
}

/// Goes on at the operand `body`.
#[doc(hidden)]
#[macro_export]
macro_rules! jump {
    () => {
        "b {body}"
    };
}

/// The body of a function of two arguments, which passes them to the operand `first`, and then to what that returns.
#[doc(hidden)]
#[macro_export]
macro_rules! call_then_jump {
    () => {
        concat!(
            "stp x29, x30, [sp, #-32]!\n",
            "stp x0, x1, [sp, #16]\n",
            "bl {first}\n",
            "mov x16, x0\n",
            "ldp x0, x1, [sp, #16]\n",
            "ldp x29, x30, [sp], #32\n",
            "br x16\n",
        )
    };
}
