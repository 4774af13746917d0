/* A library for the subject to load. */
#include <stdlib.h>

void plugin_allocate(void);

void *plugin_global;
_Thread_local void *plugin_local;

void plugin_allocate(void)
{
    plugin_global = malloc(110); /* in the library */
}
