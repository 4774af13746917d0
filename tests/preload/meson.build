# The subjects commit the mistakes that the compiler would warn of, or optimise away.
subject_args = ['-O2', '-gdwarf-4', '-fno-builtin', '-fno-unroll-loops', '-w']
preload_subject = executable(
  'subject',
  'family.c',
  'planted.c',
  'reachable.c',
  'sharing.c',
  'subject.c',
  'threads.c',
  c_args: subject_args,
  dependencies: threads_dep,
)
preload_needs = [
  polder_command,
  polder_malloc,
  preload_subject,
  shared_module('plugin', 'plugin.c', c_args: subject_args),
  executable('with_polder', 'with_polder.c', dependencies: polder_dep),
]
if add_languages('cpp', native: false, required: false)
  preload_needs += executable('with_cxx', 'with_cxx.cpp', dependencies: threads_dep, override_options: ['cpp_std=c++17'])
endif

foreach name : ['Scenarios', 'Leaks', 'Commands', 'RealPrograms']
  test(
    'preload_' + name.to_lower(),
    find_program('test_preload.py'),
    args: name,
    env: {'BUILD': meson.project_build_root()},
    depends: preload_needs,
    suite: name == 'RealPrograms' ? 'long' : 'release',
    timeout: 300,
  )
endforeach

alias_target('preload_subjects', preload_needs)
