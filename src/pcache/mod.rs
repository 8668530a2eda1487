//! Page caches, and the pool of room that they all share.
//!
//! Ours is [`native`]. Where SQLite's cache has to stay, it is [`wrapped`] to obey the limits too. Both kinds stand
//! behind the same [`methods`]. The [`policy`] decides who gets room, and the [`pool`] applies that across threads.
//!
//! A miss under a limit goes this way:
//!
//! 1. [`methods::fetch`] takes the cache's lock. The cache does not find the page, and calls [`fetch::miss`].
//! 2. That asks the policy what the cache is entitled to. It takes free room, or reuses one of its own pages, or else:
//! 3. [`pool::transfer`] has the policy choose a victim among the other caches, and sends it a [`pool::request`].
//! 4. [`pool::member`] locks the victim if it is idle. Otherwise the request waits in its mailbox for its next call.
//! 5. The victim's [`Evict::evict`](pool::member::Evict::evict) drops the pages, and the first cache grows.

mod array;
pub mod counters;
mod fetch;
mod methods;
pub mod native;
mod policy;
pub mod pool;
pub mod wrapped;
