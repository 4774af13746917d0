# pkg-config's polder-explore: see docs/testing.md. In the flags, @0@ stands for the directory that
# has the spec file.
clock_locks = []
if cc.has_function('pthread_mutex_clocklock', dependencies: threads_dep)
  clock_locks = ['pthread_mutex_clocklock', 'pthread_rwlock_clockrdlock', 'pthread_rwlock_clockwrlock']
endif
# musl-gcc has only the unwinder that was built for glibc.
can_unwind = cc.links(
  '#include <unwind.h>\nint main(void) { _Unwind_Resume(0); return 0; }',
  args: '-fexceptions',
  name: 'the unwinder',
)
explore_library = static_library(
  'polder-explore',
  'accesses.c',
  'atomics.c',
  'locks.c',
  c_args: [
    can_unwind ? '-fexceptions' : [],
    cpu == 'x86_64' ? '-mcx16' : [],
    clock_locks.length() > 0 ? '-DHAS_CLOCK_LOCKS' : [],
  ],
  include_directories: public_includes,
  gnu_symbol_visibility: 'hidden',
  pic: true,
  install: true,
)
configure_file(
  input: 'explore.specs',
  output: 'explore.specs',
  copy: true,
  install_dir: compiler_install_dir,
)

# clang takes what follows -Wp as an option of the compiler proper, and ignores a spec file.
explore_args = '-specs=@0@/explore.specs;-Wp,-fsanitize=thread;-Wno-unused-command-line-argument'
# Later archives are wrapped too, so the wrappers must be linked even if the program calls none.
# Their weak references would not take C++'s guard functions out of an archive, so the third of
# those is asked for, and is not wrapped.
explore_wraps = '-Wl,-u,__wrap_pthread_once,-u,__cxa_guard_abort'
foreach name : clock_locks + [
  '__cxa_guard_acquire',
  '__cxa_guard_release',
  'pthread_mutex_lock',
  'pthread_mutex_trylock',
  'pthread_mutex_timedlock',
  'pthread_mutex_unlock',
  'pthread_rwlock_rdlock',
  'pthread_rwlock_wrlock',
  'pthread_rwlock_tryrdlock',
  'pthread_rwlock_trywrlock',
  'pthread_rwlock_timedrdlock',
  'pthread_rwlock_timedwrlock',
  'pthread_rwlock_unlock',
  'pthread_spin_lock',
  'pthread_spin_trylock',
  'pthread_spin_unlock',
  'mtx_lock',
  'mtx_trylock',
  'mtx_timedlock',
  'mtx_unlock',
  'flockfile',
  'funlockfile',
  'pthread_once',
  'call_once',
  'pthread_getspecific',
  'pthread_setspecific',
]
  explore_wraps += ',--wrap=' + name
endforeach

import('pkgconfig').generate(
  name: 'polder-explore',
  description: 'Polder, with every shared memory access a place where a seeded run may switch',
  requires: 'polder',
  variables: 'exploredir=${pc_sysrootdir}${libdir}' / compiler_subdir,
  uninstalled_variables: 'exploredir=' + meson.current_build_dir(),
  extra_cflags: explore_args.format('${exploredir}').split(';'),
  libraries: [explore_library, explore_wraps],
)

explore_hooks_dep = declare_dependency(
  compile_args: explore_args.format(meson.current_build_dir()).split(';'),
  link_with: explore_library,
  link_args: explore_wraps,
)
polder_explore_dep = declare_dependency(dependencies: [explore_hooks_dep, polder_dep])
meson.override_dependency('polder-explore', polder_explore_dep)
