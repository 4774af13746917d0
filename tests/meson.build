harness_dep = declare_dependency(
  link_with: static_library(
    'harness',
    'harness/harness.c',
    'harness/child.c',
    'harness/goroutines.c',
    dependencies: [polder_internal_dep, cmocka_dep],
    build_by_default: false,
  ),
  dependencies: [polder_internal_dep, cmocka_dep, cc.find_library('m'), cc.find_library('dl', required: false)],
)

# A directory is a suite: its meson.build adds {name: sources} here, and gets one executable,
# tests/test_NAME.
test_suites = {}
test_libraries = [] # that tests load
subdir('memory')
subdir('io')
subdir('sched')
subdir('channels')
subdir('groups')
subdir('seeded')
subdir('simulated')
subdir('observe')
subdir('sanitizers')
subdir('diagnostics')
subdir('loops')
subdir('cpp')
if nats_dep.found() and not meson.is_cross_build()
  subdir('nats')
endif

# The I/O tests again, on the simulated network. They expect each write to arrive at once.
simulation = environment({'POLDER_SEED': '1', 'POLDER_NETWORK_FAULTS': 'none', 'TEST_WORKERS': '1'})
simulation.append('POLDER_DEBUG', 'simulate', separator: ',')

foreach name, sources : test_suites
  # The harness times each test itself.
  program = executable('test_' + name, sources, dependencies: harness_dep)
  test(name, program, depends: test_libraries, suite: 'unit', timeout: 0)
  if name == 'io'
    test('io_simulated', program, env: simulation, suite: 'unit', timeout: 0)
  elif name == 'races'
    pipe_tests = ['_a_pipe', 'two_writes', 'read_that_gets_nothing']
    test('races_simulated', program, args: pipe_tests, env: simulation, suite: 'unit', timeout: 0)
  endif
endforeach

executable('old_kernel', 'harness/old_kernel.c', build_by_default: false)

test('doc_links', find_program('../scripts/lib/check_doc_links.py'), suite: 'release')

# Empty where the library cannot be preloaded.
cancel_all = []
if not meson.is_cross_build() and get_option('b_sanitize') == 'none'
  cancel_all = [
    shared_module(
      'cancel_all',
      'harness/cancel_all.c',
      include_directories: public_includes,
      dependencies: cc.find_library('dl', required: false),
    ),
  ]
endif

if not meson.is_cross_build()
  test(
    'doc_programs',
    find_program('../scripts/lib/run_doc_programs.py'),
    env: {
      'PKG_CONFIG_PATH': meson.global_build_root() / 'meson-uninstalled',
      'LD_LIBRARY_PATH': meson.project_build_root(),
      'CANCEL_ALL': cancel_all.length() > 0 ? cancel_all[0].full_path() : '',
    },
    depends: [polder_shared, cancel_all],
    suite: 'release',
    timeout: 300,
  )
endif
