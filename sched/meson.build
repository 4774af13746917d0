polder_sources += files(
  'seeded.c',
  'seeded_log.c',
)
