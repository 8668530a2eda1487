//! How caches share room, under real SQLite. Where stock defines the behaviour, it runs the case too.

mod caches;

use caches::{on_either, on_ours, with_cache};
use kit::{Program, Route, cases};

const CASES: &str = "tests/c/sharing.c";

fn as_on_stock(words: &[&str]) {
    Program::build(CASES, Route::Stock).run(words).ok();
    on_ours(words);
}

/// The second has SQLite's assertions, and was built to manage its memory.
fn on_every_build(words: &[&str]) {
    on_either(words);
    with_cache("sqalloc", Route::PreloadedChecked, words);
}

cases!(as_on_stock => pages_that_are_used_once_borrow_nothing, a_cycle_that_cannot_fit_borrows_nothing,
    a_load_in_small_commits_and_a_rebuild_borrow_nothing,
    changed_pages_that_were_borrowed_cause_no_refusal "hard" "connection",
    neighbours_of_an_open_transaction_get_their_shares "-2000" "-1000000",
    a_slow_connection_keeps_its_share,
    a_connection_at_its_limit_moves_room_between_its_caches, a_late_limit_does_not_lump_older_connections_together);
cases!(on_ours => a_new_cache_gets_its_share_right_at_the_hard_limit,
    a_transaction_borrows_for_pages_that_it_changes_again,
    short_transactions_get_an_idle_connections_memory "1" "4", connections_that_share_a_cache_find_their_pages,
    a_forked_child_has_the_whole_limit "hard" "budget", a_forked_reader_copies_little_of_a_database_in_memory);
cases!(on_either => nobody_is_refused_for_a_reader_that_is_held_up "hard" "budget");
cases!(on_every_build => a_soft_limit_holds_when_other_memory_grows, a_soft_limit_holds_with_many_connections);

/// A page that may not be pinned is dropped in the middle of a fetch.
#[test]
fn sqlites_assertions_hold_when_a_hit_has_to_spill() {
    with_cache("sqalloc", Route::PreloadedChecked, &["changed_pages_that_were_borrowed_cause_no_refusal", "hard"]);
}
