/* A program that has ThreadSanitizer, on a library that has not. */
#include "tests/harness/harness.h"

TEST(run_is_refused_with_a_fix, .workers = 1, .status = POL_EINVAL,
     .prints = "polder: pol_run: .*ThreadSanitizer.*fix: .*-Db_sanitize=thread")
{
    fail_msg("the first goroutine ran");
}
