polder_sources += files(
  'batch.c',
  'channel.c',
  'names.c',
  'select.c',
  'timer.c',
  'transfer.c',
)
