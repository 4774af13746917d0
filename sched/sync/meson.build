polder_sources += files(
  'cond.c',
  'mutex.c',
  'names.c',
  'once.c',
  'reader_slots.c',
  'rwmutex.c',
  'semaphore.c',
  'synchronizer.c',
  'waitgroup.c',
)
