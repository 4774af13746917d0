# Each program runs one workload and prints its figures; driver/ compares them. It builds the Go
# and Rust peers itself, and shows a peer that is missing here as skipped.
bench_common = static_library('bench_common', 'common/work.c', 'common/workload.c')
bench_common_dep = declare_dependency(
  link_with: bench_common,
  include_directories: include_directories('.'),
  dependencies: threads_dep,
)

bench_programs = []
bench_programs += executable(
  'workloads',
  files(
    'polder/bulk.c',
    'polder/cache.c',
    'polder/collector.c',
    'polder/dna.c',
    'polder/everyday.c',
    'polder/grid.c',
    'polder/holders.c',
    'polder/main.c',
    'polder/messages.c',
    'polder/msort.c',
    'polder/numeric.c',
    'polder/scheduler.c',
    'polder/trees.c',
  ),
  dependencies: [bench_common_dep, polder_dep, cc.find_library('m')],
)

bench_programs += executable('pthreads', 'peers/pthreads.c', dependencies: bench_common_dep)

bench_allocators = {
  'bump': declare_dependency(),
  'apr': dependency('apr-1', required: false, include_type: 'system'),
  'boehm': dependency('bdw-gc', version: '>=8.2', required: false),
  'mimalloc': cc.find_library('mimalloc', has_headers: 'mimalloc.h', required: false),
}
foreach name, allocator : bench_allocators
  if allocator.found()
    bench_programs += executable(
      name,
      'peers/trees.c',
      c_args: '-DALLOCATOR_HEADER="peers/allocators/@0@.h"'.format(name),
      dependencies: [bench_common_dep, allocator],
    )
  endif
endforeach

if add_languages('cpp', native: false, required: wanted['benchmarks'])
  fiber_dep = dependency('boost', modules: ['fiber', 'context'], required: false)
  if fiber_dep.found()
    bench_programs += executable(
      'fiber',
      'peers/fiber.cc',
      cpp_args: '-DNDEBUG',
      dependencies: [bench_common_dep, fiber_dep],
    )
  endif

  google_benchmark_dep = dependency('benchmark', required: wanted['benchmarks'])
  if google_benchmark_dep.found()
    bench_programs += executable(
      'micro',
      files('micro/cases.c', 'micro/shim.cc', 'polder/messages.c'),
      dependencies: [bench_common_dep, polder_dep, google_benchmark_dep],
    )
  endif
endif

if nats_dep.found()
  bench_programs += executable('nats', 'polder/nats.c', dependencies: [bench_common_dep, polder_nats_dep])
  bench_programs += executable('libnats', 'peers/libnats.c', dependencies: [bench_common_dep, nats_dep])
endif

if is_variable('http_server')
  bench_programs += http_server
endif
alias_target('benchmarks', bench_programs)

if cmocka_dep.found() and not meson.is_cross_build()
  test(
    'benchmarks agree',
    find_program('driver/main.py'),
    args: ['--build', meson.project_build_root(), '--check'],
    depends: bench_programs,
    suite: 'release',
    timeout: 600,
  )
endif
