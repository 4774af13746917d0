polder_sources += files(
  'check.c',
  'collect.c',
  'heap.c',
  'item.c',
  'leaks.c',
  'roots.c',
  'squeeze.c',
  'sweep.c',
  'trace.c',
  'trim.c',
  'zone.c',
)
