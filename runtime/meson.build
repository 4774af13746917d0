polder_sources += files(
  'stats.c',
)
subdir('containers')
