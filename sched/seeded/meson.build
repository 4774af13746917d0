polder_sources += files(
  'injection.c',
  'seeded.c',
  'step_log.c',
)
