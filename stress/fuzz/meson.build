# libFuzzer's targets, which ./run builds. Each compiles its parser again, with coverage.
if cc.get_id() != 'clang' or not get_option('b_sanitize').contains('address')
  subdir_done()
endif

# Each entry: the parser's sources, the functions that the target mocks, and what it links.
fuzz_targets = {
  'address': [files('../../io/address.c'), ['getaddrinfo'], polder_internal_dep],
  'http': [files('../../examples/http/parse.c', '../../examples/http/read.c'), [], polder_user_dep],
  'settings': [
    files('../../sched/settings.c'),
    ['pol__print_to', 'pol__usable_cpus'],
    polder_internal_dep,
  ],
  'system_files': [
    files('../../platform/cgroup.c', '../../platform/process.c'),
    ['open64'],
    polder_internal_dep,
  ],
}
if get_variable('has_report', false)
  fuzz_targets += {'trace': [report_sources + files('../../tools/common/addr2line.c'), [], [polder_internal_dep, report_deps]]}
endif

foreach name, target : fuzz_targets
  mocks = []
  foreach function : target[1]
    mocks += '-Wl,--wrap=' + function
  endforeach
  executable(
    'fuzz_' + name,
    name + '.c',
    target[0],
    c_args: ['-fsanitize=fuzzer', '-Wno-unused-parameter'],
    link_args: ['-fsanitize=fuzzer', mocks],
    include_directories: internal_includes,
    dependencies: target[2],
    build_by_default: false,
  )
endforeach
