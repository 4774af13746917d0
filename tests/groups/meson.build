test_suites += {
  'groups': files(
    '../memory/support.c',
    'done.c',
    'errors.c',
    'handles.c',
    'limits.c',
    'pending.c',
    'semaphores.c',
    'stretches.c',
    'support.c',
    'tickets.c',
    'values.c',
  ),
}
