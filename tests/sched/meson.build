test_suites += {
  'sched': files(
    'attach.c',
    'ending.c',
    'fairness.c',
    'groups.c',
    'lifetimes.c',
    'misuse.c',
    'parallel.c',
    'readers.c',
    'run.c',
    'spawn.c',
    'suspension.c',
    'sync.c',
  ),
  'ordinary_c': files('progress.c', 'stacks.c', 'like_a_thread.c', 'own_thread.c'),
  'scaling': files('scaling.c'),
  'mappings': files('mappings.c'),
}

if not meson.is_cross_build() and cpu == 'x86_64'
  test('switch', find_program('test_switch.py'), suite: 'release')
endif

# Sanitizers would want the C++ compiler to be the C compiler's twin.
if not meson.is_cross_build() and get_option('b_sanitize') == 'none'
  if add_languages('cpp', native: false, required: false)
    exceptions = executable(
      'test_exceptions',
      'exceptions.cpp',
      dependencies: polder_dep,
      override_options: ['cpp_std=c++17'],
    )
    test('exceptions', exceptions, suite: 'release')
    test('exceptions_seeded', exceptions, env: {'POLDER_SEED': '1'}, suite: 'release')
  endif
endif
