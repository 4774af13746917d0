polder_sources += files(
  'copy.c',
  'hash.c',
  'map.c',
  'slice.c',
  'text.c',
)
