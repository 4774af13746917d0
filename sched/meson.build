polder_sources += files(
  'census.c',
  'dump.c',
  'seeded.c',
  'seeded_log.c',
  'trace.c',
  'trace_file.c',
)
