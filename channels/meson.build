polder_sources += files(
  'batch.c',
  'channel.c',
  'done.c',
  'names.c',
  'outside.c',
  'select.c',
  'timer.c',
  'transfer.c',
)
