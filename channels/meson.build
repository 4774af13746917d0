polder_sources += files(
  'channel.c',
  'select.c',
  'timer.c',
  'transfer.c',
)
