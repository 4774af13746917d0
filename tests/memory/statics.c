/* Libraries that are loaded while a collection of pol_global() is on its way to the pause. */
#include "runtime/gc/collection.h"
#include "tests/harness/harness.h"

#include <dlfcn.h>

TEST(list_of_static_data_is_out_of_date_once_a_library_is_loaded, .workers = 1)
{
    struct statics statics = {0};
    struct goroutine *self = pol__enter("a test");
    bool found = pol__statics_find(self, &statics);
    pol__leave(self);
    assert_true(found && pol__statics_are_current(&statics));
    if (dlopen("libBrokenLocale.so.1", RTLD_NOW) == NULL)
        test_skip("no library to load");
    assert_false(pol__statics_are_current(&statics));
    assert_ok(pol_region_collect(pol_global()));
    pol__enter("a test");
    pol__statics_free(&statics);
    pol__leave(self);
}
