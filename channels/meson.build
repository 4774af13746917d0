polder_sources += files(
  'batch.c',
  'channel.c',
  'done.c',
  'names.c',
  'select.c',
  'timer.c',
  'transfer.c',
)
