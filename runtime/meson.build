polder_sources += files(
  'attach.c',
  'debugger.c',
  'explore.c',
  'group.c',
  'parallel.c',
  'run.c',
  'spawn.c',
  'stats.c',
  'stats_summary.c',
)
subdir('containers')
subdir('gc')
subdir('heap')
subdir('region')
