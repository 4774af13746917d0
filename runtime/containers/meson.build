# These run as the program does, outside runtime calls.
polder_program_sources += files(
  'copy.c',
  'hash.c',
  'map.c',
  'slice.c',
  'text.c',
)
