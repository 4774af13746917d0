polder_sources += files(
  'access.c',
  'await.c',
  'end_run.c',
  'safepoint.c',
  'signals.c',
  'suspend.c',
)
