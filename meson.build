project(
  'polder',
  'c',
  version: '0.1.0',
  license: 'MIT',
  meson_version: '>=0.61.0',
  default_options: ['c_std=c11', 'buildtype=debugoptimized', 'warning_level=2'],
)

cc = meson.get_compiler('c')
cpu = host_machine.cpu_family()
if host_machine.system() != 'linux' or cpu not in ['x86_64', 'aarch64']
  error('Polder runs on Linux, on x86-64 and AArch64')
endif

# What every program that uses Polder must be compiled with: a large frame then touches each of
# its pages in turn, so it cannot step over the guard below a goroutine's stack. compiler/ adds
# what only one compiler takes.
any_compiler_args = ['-fstack-clash-protection']

add_project_arguments(
  '-D_GNU_SOURCE',
  '-DPOL_IMPL_BUILD_VERSION="@0@"'.format(meson.project_version()),
  '-Wstrict-prototypes',
  '-Wmissing-prototypes',
  '-Wshadow',
  language: 'c',
)
if not cc.has_function('tgkill', prefix: '#include <signal.h>', args: '-D_GNU_SOURCE')
  add_project_arguments('-include' + meson.current_source_dir() / 'platform/libc.h', language: 'c')
endif
# The index that backtraces need. gcc leaves it out of static programs, and musl-gcc out of all.
unwind_index_arg = '-Wl,--eh-frame-hdr'
add_project_link_arguments('-Wl,-z,noexecstack', unwind_index_arg, language: 'c')

tsan_checks_programs = get_option('b_sanitize').contains('thread') and get_option('tsan_scope') == 'program'
if tsan_checks_programs
  add_project_arguments('-DPOL_IMPL_TSAN_PROGRAM', language: 'c')
endif

# A flag, so that installing Valgrind later rebuilds the library. Meson would remember a missing
# header, so that is asked for second.
has_valgrind = dependency('valgrind', required: false).found() and cc.has_header('valgrind/memcheck.h')
if has_valgrind
  add_project_arguments('-DPOL_IMPL_VALGRIND', language: 'c')
endif

subdir('compiler')
# The linker's flags stay out of it, or their paths in this build would end up in polder.pc.
polder_user_dep = declare_dependency(
  compile_args: any_compiler_args,
  dependencies: own_compiler_dep,
)

public_includes = include_directories('include')
internal_includes = include_directories('.', 'include')
threads_dep = dependency('threads')
# Older versions have the same flavour only under the second name.
urcu_dep = dependency('liburcu-memb', 'liburcu')

# The layers, lowest first. Each appends to `polder_sources`.
polder_sources = []
polder_program_sources = []
subdir('platform')
subdir('sched')
subdir('runtime')
subdir('channels')
subdir('io')

# The context switch keeps no shadow stack, so no object may claim support for one.
no_shadow_stack = cpu == 'x86_64' ? '-fcf-protection=none' : '-mbranch-protection=none'

library_args = [
  # So that at -O1 too a wait has the same stack by a shortcut or not, and dumps group them.
  '-foptimize-sibling-calls',
  no_shadow_stack,
  '-fno-plt',
  '-fno-semantic-interposition',
  '-ftls-model=initial-exec',
]

# In ThreadSanitizer's program scope only what runs as the program does is instrumented.
instrumented_parts = []
if tsan_checks_programs
  instrumented_parts = static_library(
    'polder_instrumented',
    polder_program_sources,
    c_args: library_args,
    dependencies: polder_user_dep,
    include_directories: internal_includes,
    gnu_symbol_visibility: 'hidden',
    pic: true,
  )
  library_args += '-fno-sanitize=thread'
else
  polder_sources += polder_program_sources
endif

polder_libraries = both_libraries(
  'polder',
  polder_sources,
  c_args: library_args,
  link_whole: instrumented_parts,
  # clang leaves a sanitizer's functions for the program to supply.
  override_options: get_option('b_sanitize') == 'none' ? [] : ['b_lundef=false'],
  # nodelete: signal handlers and abandoned threads may outlive a dlclose.
  # now: lazy binding would save the vector registers on a goroutine's stack.
  link_args: ['-Wl,-z,nodelete', '-Wl,-z,now', '-Wl,-Bsymbolic-functions', own_link_args],
  dependencies: [polder_user_dep, threads_dep, urcu_dep],
  include_directories: internal_includes,
  gnu_symbol_visibility: 'hidden',
  version: meson.project_version(),
  soversion: 0,
  install: true,
)
polder_shared = polder_libraries.get_shared_lib()
polder_static = polder_libraries.get_static_lib()

# Polder as a user links it.
polder_dep = declare_dependency(
  link_with: get_option('default_library') == 'static' ? polder_static : polder_shared,
  link_args: [unwind_index_arg, own_link_args],
  include_directories: public_includes,
  dependencies: [polder_user_dep, threads_dep],
)
meson.override_dependency('polder', polder_dep)
meson.override_dependency('polder-clang', polder_dep)

# Polder with its internal headers and `pol__` symbols in reach, for our own tests and tools.
polder_internal_dep = declare_dependency(
  link_with: polder_static,
  link_args: own_link_args,
  include_directories: internal_includes,
  dependencies: [polder_user_dep, threads_dep, urcu_dep],
)

subdir('include')
subdir('packaging')
# A program cannot have both its hooks and a sanitizer's.
has_explore = get_option('b_sanitize') == 'none'
if has_explore
  subdir('extras/explore')
endif
subdir('preload')

# A project that embeds Polder gets the library alone, unless it enables more.
wanted = {}
foreach part : ['tests', 'tools', 'examples', 'stress', 'benchmarks']
  wanted += {part: get_option(part).disable_auto_if(meson.is_subproject())}
endforeach

nats_dep = dependency(
  'libnats',
  version: '>=3.4',
  required: get_option('nats').disable_auto_if(meson.is_subproject()),
)
if nats_dep.found()
  subdir('extras/nats')
endif

subdir('compiler/cc')

# Tests come first, so that the other parts can use their harness.
cmocka_dep = dependency('cmocka', required: wanted['tests'])
if cmocka_dep.found()
  subdir('tests')
endif
if wanted['tools'].allowed()
  subdir('tools')
  if has_preload and cmocka_dep.found() and not meson.is_cross_build()
    subdir('tests/preload')
  endif
endif
if has_polder_cc and cmocka_dep.found()
  subdir('tests/inference')
endif
if wanted['examples'].allowed()
  subdir('examples')
endif
if wanted['stress'].allowed()
  subdir('stress')
endif
if wanted['benchmarks'].allowed()
  subdir('bench')
endif
