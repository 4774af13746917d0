polder_sources += files(
  'alloc.c',
  'buffers.c',
  'holds.c',
  'link.c',
  'merge.c',
  'parcel.c',
  'pause.c',
  'region.c',
  'run.c',
  'stats.c',
)
