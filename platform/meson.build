polder_sources += files(
  'backtrace.c',
  'module.c',
  'output.c',
  'symbols.c',
  'text.c',
  'unwind.c',
  'valgrind.c',
)
