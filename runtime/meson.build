polder_sources += files(
  'stats.c',
)
subdir('containers')
subdir('gc')
subdir('heap')
subdir('region')
