bugs = executable(
  'bugs',
  'bugs/atomicity.c',
  'bugs/channels.c',
  'bugs/locks.c',
  'bugs/main.c',
  'bugs/network.c',
  'bugs/regions.c',
  'bugs/waiting.c',
  dependencies: polder_dep,
)

if has_explore
  lock_free_bugs = executable(
    'lock_free_bugs',
    'bugs/lock_free.c',
    'bugs/main.c',
    dependencies: polder_explore_dep,
  )
endif

torture = executable(
  'torture',
  'torture/abandon.c',
  'torture/channels.c',
  'torture/collect.c',
  'torture/holds.c',
  'torture/main.c',
  'torture/preempt.c',
  'torture/support.c',
  'torture/waking.c',
  dependencies: polder_dep,
)

http_clients = executable(
  'http_clients',
  'http_clients.c',
  '../examples/http/parse.c',
  '../examples/http/read.c',
  dependencies: polder_dep,
)

if cmocka_dep.found() and not meson.is_cross_build()
  test('http_simulated', http_clients, args: '1000', suite: 'release', timeout: 600)
  test('http_simulated_briefly', http_clients, args: '20', suite: 'programs', timeout: 600)
  test(
    'torture',
    find_program('check_torture'),
    args: [torture, '0.15'],
    suite: 'programs',
    timeout: 600,
  )
  test('models', find_program('check_models'), suite: 'release', timeout: 600)
  if wanted['tools'].allowed()
    test(
      'bugs',
      find_program('check_bugs.py'),
      args: [polder_command, bugs] + (has_explore ? [lock_free_bugs] : []),
      suite: 'long',
      timeout: 600,
    )
    failures = executable(
      'failures',
      'failures.c',
      c_args: '-fno-optimize-sibling-calls',
      dependencies: polder_dep,
    )
    test(
      'polder-stress',
      find_program('check_command.py'),
      args: [polder_command, bugs, torture, failures],
      suite: 'release',
      timeout: 600,
    )
  endif
endif
subdir('fuzz')
subdir('property')
subdir('soak')
