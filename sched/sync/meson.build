polder_sources += files(
  'cond.c',
  'mutex.c',
  'names.c',
  'once.c',
  'reader_slots.c',
  'rwmutex.c',
  'synchronizer.c',
  'waitgroup.c',
)
