polder_sources += files(
  'access.c',
  'await.c',
  'end_run.c',
  'interrupt.c',
  'safepoint.c',
  'signals.c',
  'suspend.c',
)
