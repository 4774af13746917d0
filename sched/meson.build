polder_sources += files(
  'choices.c',
  'clock.c',
  'dispatch.c',
  'fairness.c',
  'goroutine.c',
  'idle.c',
  'lifecycle.c',
  'misuse.c',
  'poller.c',
  'runqueue.c',
  'settings.c',
  'sleep.c',
  'steal.c',
  'timer.c',
  'wait_memory.c',
  'wake.c',
  'warnings.c',
  'watch.c',
  'worker.c',
)

subdir('stacks')
subdir('seeded')
subdir('sync')
subdir('threads')
subdir('suspend')
subdir('observe')
