polder_sources += files(
  'audit.c',
  'details.c',
  'dump.c',
  'places.c',
  'snapshot.c',
  'trace.c',
  'trace_file.c',
  'trace_sizes.c',
  'trace_turns.c',
  'trace_waits.c',
  'trace_workerless.c',
)
