/* `polder leaks` and `polder gc`, which run a program with the library of preload/. */
#ifndef POL_TOOLS_LEAKS_LEAKS_H
#define POL_TOOLS_LEAKS_LEAKS_H

int leaks_main(int argc, char **argv);
int gc_main(int argc, char **argv);

#endif
