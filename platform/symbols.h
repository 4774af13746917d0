/* Names for code addresses, from the symbol tables of the program and its libraries, static
 * functions included. Nothing here calls malloc or stdio or changes errno. */
#ifndef POL_PLATFORM_SYMBOLS_H
#define POL_PLATFORM_SYMBOLS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define SYMBOL_TEXT_SIZE 192

/* Writes the name of the function or variable that `address` lies in, and returns `text`. Without a
 * symbol, that is the file and the offset in it. */
const char *pol__function_name(const void *address, char text[SYMBOL_TEXT_SIZE]);

/* Writes a frame of a backtrace as "name (file+0x1a2b)", and returns `text`. The offset is that
 * of the call, as addr2line wants it. */
const char *pol__frame_text(const void *return_address, char text[SYMBOL_TEXT_SIZE]);

/* Writes the static variable that `address` lies in, as "name" or "name+8", and returns `text`.
 * That is empty if there is none. */
const char *pol__variable_name(const void *address, char text[SYMBOL_TEXT_SIZE]);

struct symbol {
    char name[120]; /* empty if there is none */
    uintptr_t offset;
    bool is_variable;
};

/* For an address of another process's, less the bias of its module. */
struct symbol pol__symbol_in_file(const char *path, uintptr_t offset);
const char *pol__variable_text(struct symbol symbol, char text[SYMBOL_TEXT_SIZE]);

#endif
