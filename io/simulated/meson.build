polder_sources += files(
  'calls.c',
  'connections.c',
  'datagrams.c',
  'faults.c',
  'hosts.c',
  'names.c',
  'sockets.c',
  'stand_ins.c',
  'streams.c',
)
