polder_sources += files(
  'batch.c',
  'channel.c',
  'select.c',
  'timer.c',
  'transfer.c',
)
