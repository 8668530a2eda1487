//! The pieces of assembly that [`symbols`](super::symbols) and the wrapper of `dlsym` need on x86-64.

/// Loads a symbol's GOT entry into the first operand.
#[doc(hidden)]
#[macro_export]
macro_rules! load_address {
    ($name:literal) => {
        concat!("mov {0}, qword ptr [rip + ", $name, "@GOTPCREL]")
    };
}

/// At a function's entry, makes its return address the argument after these.
#[doc(hidden)]
#[macro_export]
#[rustfmt::skip]
macro_rules! pass_caller {
    () => { "mov rdi, [rsp]" };
    ($a:tt) => { "mov rsi, [rsp]" };
    ($a:tt $b:tt) => { "mov rdx, [rsp]" };
    ($a:tt $b:tt $c:tt $d:tt) => { "mov r8, [rsp]" };
}

/// Goes on at the operand `body`.
#[doc(hidden)]
#[macro_export]
macro_rules! jump {
    () => {
        "jmp {body}"
    };
}

/// The body of a function of two arguments, which passes them to the operand `first`, and then to what that returns.
#[doc(hidden)]
#[macro_export]
macro_rules! call_then_jump {
    () => {
        concat!(
            "push rdi\n",
            "push rsi\n",
            // This aligns the stack.
            "push rsi\n",
            "call {first}\n",
            "pop rsi\n",
            "pop rsi\n",
            "pop rdi\n",
            "jmp rax\n",
        )
    };
}
