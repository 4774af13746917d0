/* See library.h. */
#include "compiler/infer/library.h"

#include <string.h>

static const struct library_function functions[] = {
    /* Polder */
    {"pol_impl_auto", LIB_AUTO, ""},
    {"pol_global pol_local", LIB_EXPLICIT, ""},
    {"pol_region_new", LIB_EXPLICIT, "-"},
    {"pol_new pol_impl_new_slow", LIB_NEW, "--"},
    {"pol_new_array", LIB_NEW_ARRAY, "--"},
    {"pol_alloc", LIB_ALLOC, "-"},
    {"pol_alloc_bytes", LIB_ALLOC_BYTES, "-"},
    {"pol_realloc", LIB_REALLOC, "--"},
    {"pol_strdup pol_strndup", LIB_STRING, "-b"},
    {"pol_sprintf", LIB_STRING, "-f"},
    {"pol_vsprintf", LIB_STRING, "--e"},
    {"pol_impl_stored_bytes pol_impl_stored", LIB_PLAIN, "--"},
    {"pol_impl_keep_alive", LIB_PLAIN, "-"},
    {"pol_impl_errno", LIB_PLAIN, ""},
    {"pol_slice_make", LIB_SLICE_MAKE, "---"},
    {"pol_impl_slice_at", LIB_SLICE_AT, "-"},
    {"pol_slice_cut pol_slice_cut_max", LIB_SLICE_CUT, "---"},
    {"pol_slice_append", LIB_SLICE_APPEND, "----"},
    {"pol_map_new", LIB_MAP_NEW, "--"},
    {"pol_map_get", LIB_MAP_GET, "-b"},
    {"pol_map_insert", LIB_MAP_INSERT, "-b-"},
    {"pol_map_store", LIB_MAP_STORE, "-b-"},
    {"pol_map_next", LIB_MAP_NEXT, "--"},
    {"pol_map_delete", LIB_PLAIN, "-b"},
    {"pol_map_clear pol_map_len", LIB_PLAIN, "-"},
    {"pol_chan_new pol_timer_new pol_ticker_new", LIB_OBJECT, "-"},
    {"pol_chan_send", LIB_SEND, "--"},
    {"pol_chan_recv", LIB_RECEIVE, "--"},
    {"pol_chan_send_many pol_chan_recv_many", LIB_EXCHANGE_MANY, "--"},
    {"pol_select", LIB_SELECT, "-"},
    {"pol_close pol_chan_len pol_chan_cap pol_timer_reset pol_timer_stop", LIB_PLAIN, "-"},
    {"pol_group_new", LIB_GROUP, "-"},
    {"pol_group_new_in", LIB_GROUP, "--"},
    {"pol_group_wait pol_group_wait_until pol_group_cancel pol_group_cancel_at pol_group_fail "
     "pol_group_error pol_group_deadline pol_group_limit",
     LIB_PLAIN, "-"},
    {"pol_group_done", LIB_PLAIN, "r"},
    {"pol_impl_start", LIB_START, "-----"},
    {"pol_impl_spawn", LIB_SPAWN, "----"},
    {"pol_parallel_for", LIB_PARALLEL_FOR, "--"},
    {"pol_mutex_lock pol_mutex_lock_until pol_mutex_trylock pol_mutex_unlock pol_rwmutex_lock "
     "pol_rwmutex_lock_until pol_rwmutex_trylock pol_rwmutex_unlock pol_rwmutex_rlock "
     "pol_rwmutex_rlock_until pol_rwmutex_tryrlock pol_rwmutex_runlock pol_cond_signal "
     "pol_cond_broadcast pol_waitgroup_add pol_waitgroup_done pol_waitgroup_wait "
     "pol_waitgroup_wait_until pol_semaphore_acquire pol_semaphore_release",
     LIB_PLAIN, "-"},
    {"pol_cond_wait pol_cond_wait_until", LIB_PLAIN, "--"},
    {"pol_read", LIB_PLAIN, "b"},
    {"pol_read_full pol_write", LIB_PLAIN, "b-"},
    {"pol_run", LIB_JUMP, "eee"},
    {"pol_detach", LIB_JUMP, ""},

    /* libc */
    {"longjmp _longjmp siglongjmp __longjmp_chk llvm.eh.sjlj.longjmp setcontext", LIB_JUMP, "e"},
    {"malloc", LIB_LIBC_MALLOC, ""},
    {"calloc", LIB_LIBC_CALLOC, ""},
    {"strdup", LIB_LIBC_STRDUP, "b"},
    {"strndup", LIB_LIBC_STRNDUP, "b"},
    {"realloc", LIB_LIBC_REALLOC, "-"},
    {"free", LIB_LIBC_FREE, "-"},
    {"llvm.memcpy llvm.memmove memcpy memmove __memcpy_chk __memmove_chk", LIB_COPY, "r-"},
    {"llvm.memset memset __memset_chk", LIB_FILL, "r"},
    {"llvm.lifetime llvm.objectsize llvm.prefetch llvm.va_end llvm.stackrestore llvm.is.constant "
     "strlen strnlen atoi atol atoll atof puts perror fflush fclose ferror feof clearerr fileno "
     "fputc putc fgetc getc ungetc fseek fseeko ftell ftello rewind bzero explicit_bzero remove "
     "unlink getenv pthread_mutex_lock pthread_mutex_unlock",
     LIB_PLAIN, "-"},
    {"strcmp strncmp strcasecmp strncasecmp strcoll strspn strcspn memcmp bcmp fputs fopen fopen64 "
     "rename",
     LIB_PLAIN, "--"},
    {"regfree", LIB_PLAIN, "-"},
    {"regcomp", LIB_PLAIN, "--"},
    {"__assert_fail regexec", LIB_PLAIN, "---"},
    {"exit _exit abort putchar getchar close", LIB_PLAIN, ""},
    {"strcpy strncpy strcat strncat __strcpy_chk __strncpy_chk __strcat_chk __strncat_chk",
     LIB_PLAIN, "ab"},
    {"stpcpy", LIB_PLAIN, "ib"},
    {"strchr strrchr memchr memrchr", LIB_PLAIN, "i"},
    {"strstr strpbrk", LIB_PLAIN, "i-"},
    {"strtol strtoul strtoll strtoull strtod strtof __isoc23_strtol __isoc23_strtoul "
     "__isoc23_strtoll __isoc23_strtoull",
     LIB_PLAIN, "-n"},
    {"read write pread pwrite pread64 pwrite64 __read_chk time clock_gettime", LIB_PLAIN, "b"},
    {"fread fwrite __fread_chk", LIB_PLAIN, "b-"},
    {"fgets __fgets_chk", LIB_PLAIN, "a-"},
    {"printf __printf_chk dprintf", LIB_PLAIN, "f"},
    {"fprintf __fprintf_chk", LIB_PLAIN, "-f"},
    {"sprintf snprintf __sprintf_chk __snprintf_chk", LIB_PLAIN, "bf"},
    {"vsprintf vsnprintf __vsnprintf_chk", LIB_PLAIN, "b-e"},
    {"scanf __isoc99_scanf", LIB_PLAIN, "s"},
    {"sscanf fscanf __isoc99_sscanf __isoc99_fscanf", LIB_PLAIN, "-s"},
    {"qsort", LIB_SORT, "--"},
    {"bsearch", LIB_SEARCH, "---"},
};

static const struct library_function none;

/* An intrinsic's name goes on with its types, and linking adds a number to a static function's. */
static bool lists(const char *names, const char *name)
{
    for (size_t length; *names; names += length + (names[length] == ' ')) {
        length = strcspn(names, " ");
        if (strncmp(names, name, length) == 0 && (!name[length] || name[length] == '.'))
            return true;
    }
    return false;
}

static size_t count_pointers(LLVMValueRef function)
{
    size_t count = 0;
    for (LLVMValueRef each = LLVMGetFirstParam(function); each; each = LLVMGetNextParam(each))
        count += is_pointer_type(LLVMTypeOf(each));
    return count;
}

/* Definitions count if they are from Polder's headers, or are libc's fortified wrappers. */
static const struct library_function *look_up(LLVMValueRef function)
{
    const char *name = name_of(function);
    bool is_from_header =
        has_local_linkage(function) && (starts_with(name, "pol_") || strstr(name, ".inline"));
    if (!LLVMIsDeclaration(function) && !is_from_header &&
        LLVMGetLinkage(function) != LLVMAvailableExternallyLinkage)
        return &none;
    for (size_t i = 0; i < sizeof functions / sizeof *functions; i++) {
        if (lists(functions[i].names, name))
            return strlen(functions[i].pointers) == count_pointers(function) ? &functions[i]
                                                                             : &none;
    }
    return &none;
}

const struct library_function *library_function_for(struct program *program, LLVMValueRef call)
{
    LLVMValueRef function = LLVMGetCalledValue(call);
    if (!LLVMIsAFunction(function) ||
        LLVMGlobalGetValueType(function) != LLVMGetCalledFunctionType(call))
        return NULL;
    const struct library_function *known = map_get(&program->by_value, function, functions);
    if (!known) {
        known = look_up(function);
        map_put(&program->by_value, function, functions, (void *)known);
    }
    return known == &none ? NULL : known;
}

LLVMValueRef pointer_argument(LLVMValueRef call, unsigned index)
{
    for (unsigned i = 0; i < LLVMGetNumArgOperands(call); i++) {
        LLVMValueRef argument = LLVMGetOperand(call, i);
        if (is_pointer_type(LLVMTypeOf(argument)) && index-- == 0)
            return argument;
    }
    return NULL;
}
