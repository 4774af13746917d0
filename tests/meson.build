harness_dep = declare_dependency(
  link_with: static_library(
    'harness',
    'harness/harness.c',
    'harness/child.c',
    dependencies: [polder_internal_dep, cmocka_dep],
    build_by_default: false,
  ),
  dependencies: [polder_internal_dep, cmocka_dep, cc.find_library('m')],
)

# A directory is a suite: its meson.build adds {name: sources} here, and gets one executable,
# tests/test_NAME.
test_suites = {}

foreach name, sources : test_suites
  # The harness times each test itself.
  test(name, executable('test_' + name, sources, dependencies: harness_dep), suite: 'unit', timeout: 0)
endforeach
