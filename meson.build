project(
  'borps', 'c', 'cython',
  meson_version: '>=1.4',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')
msvc = cc.get_argument_syntax() == 'msvc'

# The first two let loops with sqrt and selects vectorise, and change no value. The third fuses a
# multiply with an add, which changes rounding, so draws differ between builds. Never -ffast-math.
c_args = msvc ? [] : cc.get_supported_arguments(
  '-fno-math-errno', '-fno-trapping-math', '-ffp-contract=fast',
  '-Wno-maybe-uninitialized',  # GCC cannot see that a block is never empty
)

# One source, compiled for each instruction set; _runtime/cpu.py picks one at import.
builds = {'_gibbs': []}
if host_machine.cpu_family() == 'x86_64'
  avx2 = ['-mavx2', '-mfma']
  if host_machine.system() in ['windows', 'cygwin'] and cc.get_id() == 'gcc'
    # GCC there aligns the stack to 16 bytes, yet spills AVX registers with moves that need 32 or
    # 64 (GCC bug 54412). The assembler can turn each into a move that needs no alignment.
    unaligned = '-Wa,-muse-unaligned-vector-move'
    if not cc.has_argument(unaligned)
      error('This GCC would make AVX code that crashes. Install Visual Studio\'s C++ build tools,',
            'or a MinGW with binutils 2.38 or later.')
    endif
    avx2 += unaligned
  endif
  avx512 = ['-mavx512f', '-mavx512cd', '-mavx512bw', '-mavx512dq', '-mavx512vl']
  builds += {
    '_gibbs_avx2': msvc ? ['/arch:AVX2'] : avx2,
    '_gibbs_avx512': msvc ? ['/arch:AVX512'] : avx2 + avx512 + ['-mprefer-vector-width=512'],
  }
endif

free_threaded = py.get_variable('Py_GIL_DISABLED', 0) == 1
kernel = 'src/borps/_kernel'
foreach name, cpu_args : builds
  py.extension_module(
    name, 'src/borps/_gibbs.pyx',
    c_args: c_args + cpu_args,
    cython_args: [
      '--module-name', 'borps.' + name,
      '--include-dir', meson.current_source_dir() / kernel,
      '--directive', 'boundscheck=' + get_option('boundscheck').to_string('True', 'False'),
    ],
    include_directories: kernel,
    dependencies: cc.find_library('m', required: false),
    limited_api: free_threaded ? '' : '3.11',
    install: true,
    subdir: 'borps',
  )
endforeach

# Meson excludes by exact path, so name the cache of each folder, whether it exists yet or not.
caches = run_command(
  py, '-c', '''import os, sys
for folder, _, _ in os.walk(sys.argv[1]):
    print(os.path.relpath(os.path.join(folder, "__pycache__"), sys.argv[1]))''',
  meson.current_source_dir() / 'src/borps', check: true,
).stdout().split()
install_subdir(
  'src/borps',
  install_dir: py.get_install_dir(),
  exclude_files: '_gibbs.pyx',
  exclude_directories: ['_kernel'] + caches,
)
