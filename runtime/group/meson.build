polder_sources += files(
  'handle.c',
  'members.c',
  'pending.c',
  'scope.c',
  'tree.c',
  'values.c',
)
