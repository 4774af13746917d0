polder_sources += files(
  'attach.c',
  'debugger.c',
  'explore.c',
  'parallel.c',
  'run.c',
  'spawn.c',
  'stats.c',
  'stats_summary.c',
  'verdict.c',
)
subdir('containers')
subdir('gc')
subdir('group')
subdir('heap')
subdir('region')
