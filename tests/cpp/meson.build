# A sanitizer's runtime serves only the compiler that it came with.
if meson.is_cross_build() or not add_languages('cpp', native: false, required: false)
  subdir_done()
elif get_option('b_sanitize') != 'none' and meson.get_compiler('cpp').get_id() != cc.get_id()
  warning('polder.hpp is not tested: set CXX to the twin of the C compiler')
  subdir_done()
endif

test(
  'cpp',
  executable(
    'test_cpp',
    'channels.cpp',
    'goroutines.cpp',
    cpp_args: ['-Wshadow', '-Wno-missing-field-initializers'],
    dependencies: harness_dep,
    override_options: ['cpp_std=c++17'],
  ),
  suite: 'unit',
  timeout: 0,
)
