polder_sources += files(
  'arena.c',
  'page.c',
  'pointer_set.c',
  'quarantine.c',
  'records.c',
)
