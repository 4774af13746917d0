polder_sources += files(
  'check.c',
  'collect.c',
  'heap.c',
  'item.c',
  'leaks.c',
  'roots.c',
  'sweep.c',
  'trace.c',
  'trim.c',
  'zone.c',
)
