polder_sources += files(
  'cond.c',
  'mutex.c',
  'names.c',
  'once.c',
  'rwmutex.c',
  'synchronizer.c',
  'waitgroup.c',
)
