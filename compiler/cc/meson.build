# `polder cc`: see docs/inference.md. It needs one LLVM's library, clang, lld and llvm-objcopy.
has_polder_cc = false
cc_option = get_option('cc').disable_auto_if(not wanted['tools'].allowed() or meson.is_subproject())
cc_option = cc_option.disable_auto_if(meson.is_cross_build() or get_option('b_sanitize') != 'none')
llvm_config = find_program('llvm-config-19', 'llvm-config', version: ['>=19', '<20'], required: cc_option)
if not llvm_config.found()
  subdir_done()
endif

llvm = {}
foreach part : ['bindir', 'includedir', 'libdir']
  llvm += {part: run_command(llvm_config, '--' + part, check: true).stdout().strip()}
endforeach
llvm_dep = declare_dependency(
  compile_args: ['-isystem', llvm['includedir']],
  link_args: ['-L' + llvm['libdir'], '-lLLVM-19'],
)
# That fails with another libc than LLVM's.
has_polder_cc = cc.links(
  '''#include <llvm-c/Core.h>
     #include <gnu/libc-version.h>
     int main(void) { return !LLVMContextCreate(); }''',
  dependencies: llvm_dep,
  name: 'LLVM 19',
)
foreach tool : ['clang', 'ld.lld', 'llvm-objcopy']
  has_polder_cc = has_polder_cc and import('fs').exists(llvm['bindir'] / tool)
endforeach
if not has_polder_cc
  assert(not cc_option.enabled(), 'polder cc needs clang-19, lld-19 and llvm-19-dev')
  subdir_done()
endif

# Meson has no function for this before 1.3.
relative_path = [find_program('realpath'), '--canonicalize-missing']
library_dir = get_option('prefix') / get_option('libdir')
paths = {
  'BUILD_TO_INCLUDE': [meson.project_build_root(), meson.project_source_root() / 'include'],
  'LIBRARY_TO_INCLUDE': [library_dir, get_option('prefix') / get_option('includedir')],
  'COMMAND_TO_CC': [get_option('prefix') / get_option('bindir'), library_dir / compiler_subdir],
}
path_args = []
foreach name, ends : paths
  path = run_command(relative_path, '--relative-to=' + ends[0], ends[1], check: true).stdout().strip()
  path_args += '-D@0@="@1@"'.format(name, path)
endforeach

arena_library = static_library(
  'arena',
  '../arena/arena.c',
  include_directories: internal_includes,
  gnu_symbol_visibility: 'hidden',
  override_options: ['optimization=2', 'b_lto=false', 'b_sanitize=none', 'b_coverage=false'],
  pic: true,
  install: true,
  install_dir: compiler_install_dir,
)

polder_cc = executable(
  'polder-cc',
  '../collections.c',
  '../infer/body.c',
  '../infer/calls.c',
  '../infer/explain.c',
  '../infer/graph.c',
  '../infer/growth.c',
  '../infer/helpers.c',
  '../infer/keeping.c',
  '../infer/library.c',
  '../infer/library_calls.c',
  '../infer/liveness.c',
  '../infer/merges.c',
  '../infer/model.c',
  '../infer/parcels.c',
  '../infer/plan.c',
  '../infer/prepare.c',
  '../infer/program.c',
  '../infer/rewrite.c',
  '../infer/slots.c',
  '../infer/summary.c',
  '../infer/support.c',
  '../infer/transform.c',
  'command.c',
  'compile.c',
  'link.c',
  'main.c',
  'module.c',
  'objects.c',
  'system.c',
  c_args: path_args + [
    '-DLLVM_TOOLS="@0@"'.format(llvm['bindir']),
    '-DURCU_LIBRARY="@0@"'.format(urcu_dep.name() == 'liburcu' ? 'urcu' : 'urcu-memb'),
  ],
  dependencies: llvm_dep,
  include_directories: internal_includes,
  link_depends: [arena_library, clang_plugin, polder_shared],
  install: true,
  install_dir: compiler_install_dir,
)
