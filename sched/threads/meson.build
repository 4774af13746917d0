polder_sources += files(
  'assign.c',
  'attach.c',
  'chores.c',
  'counts.c',
  'deadlock.c',
  'event_thread.c',
  'loop.c',
  'monitor.c',
  'orders.c',
  'pool.c',
  'startup.c',
  'thread_lists.c',
)
