polder_sources += files(
  'adopted.c',
  'calls.c',
  'connections.c',
  'datagrams.c',
  'faults.c',
  'hosts.c',
  'names.c',
  'options.c',
  'pipes.c',
  'sockets.c',
  'stand_ins.c',
  'streams.c',
)
