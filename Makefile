# Builds and installs the libraries, the launcher and their support files. Cargo does the compiling.

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
DATADIR ?= $(PREFIX)/share
MANDIR ?= $(DATADIR)/man
CARGO ?= cargo

VERSION := $(shell sed -n '/^\[workspace.package]/,/^$$/s/^version = "\(.*\)"/\1/p' Cargo.toml)
# Raise this only when a program linked against the last release would break.
SONAME := libsqalloc.so.0

relative = $(shell realpath -ms --relative-to="$(1)" "$(2)")
LIBRARY_FROM_BINDIR := $(call relative,$(BINDIR),$(LIBDIR))/$(SONAME)
CMAKEDIR = $(LIBDIR)/cmake/sqalloc

# Apart from `cargo build`, whose library has no soname.
OUT := $(or $(CARGO_TARGET_DIR),target)/install
BUILT := $(OUT)/built-for-$(subst /,_,$(LIBRARY_FROM_BINDIR))
SOURCES := Makefile Cargo.lock $(shell find Cargo.toml build.rs src launcher packaging -name '*.rs' -o -name '*.ld' -o -name Cargo.toml)

.PHONY: all install uninstall

all: $(BUILT)

# A stamp, so that `make && sudo make install` does not run cargo as root.
$(BUILT): $(SOURCES)
	SONAME=$(SONAME) LIBRARY_FROM_BINDIR="$(LIBRARY_FROM_BINDIR)" $(CARGO) build --release --locked \
	  --target-dir "$(OUT)" --no-default-features -p sqalloc-shared -p sqalloc-static -p sqalloc-cli
	rm -f "$(OUT)"/built-for-*
	touch "$@"

# Installs the template packaging/$(1).in into the folder $(2).
fill = sed -e 's|@VERSION@|$(VERSION)|' -e 's|@SONAME@|$(SONAME)|' -e 's|@PREFIX@|$(PREFIX)|' \
  -e 's|@LIBDIR@|$(call relative,$(PREFIX),$(LIBDIR))|' \
  -e 's|@INCLUDEDIR@|$(call relative,$(PREFIX),$(INCLUDEDIR))|' \
  -e 's|@DATADIR@|$(call relative,$(PREFIX),$(DATADIR))|' \
  -e 's|@PREFIX_FROM_CMAKEDIR@|$(call relative,$(CMAKEDIR),$(PREFIX))|' \
  packaging/$(1).in | install -Dm644 /dev/stdin "$(DESTDIR)$(2)/$(1)"

install: $(BUILT)
	install -Dm755 "$(OUT)/release/sqalloc" "$(DESTDIR)$(BINDIR)/sqalloc"
	install -Dm755 "$(OUT)/release/libsqalloc.so" "$(DESTDIR)$(LIBDIR)/libsqalloc.so.$(VERSION)"
	ln -sf libsqalloc.so.$(VERSION) "$(DESTDIR)$(LIBDIR)/$(SONAME)"
	ln -sf $(SONAME) "$(DESTDIR)$(LIBDIR)/libsqalloc.so"
	install -Dm644 "$(OUT)/release/libsqalloc.a" "$(DESTDIR)$(LIBDIR)/libsqalloc.a"
	install -Dm644 include/sqalloc.h "$(DESTDIR)$(INCLUDEDIR)/sqalloc.h"
	install -Dm644 include/sqalloc_sqlite3.c "$(DESTDIR)$(DATADIR)/sqalloc/sqalloc_sqlite3.c"
	install -Dm644 packaging/man/sqalloc.1 "$(DESTDIR)$(MANDIR)/man1/sqalloc.1"
	install -Dm644 packaging/man/sqalloc.3 "$(DESTDIR)$(MANDIR)/man3/sqalloc.3"
	@$(call fill,sqalloc.pc,$(LIBDIR)/pkgconfig)
	@$(call fill,sqalloc-config.cmake,$(CMAKEDIR))
	@$(call fill,sqalloc-config-version.cmake,$(CMAKEDIR))

uninstall:
	rm -f "$(DESTDIR)$(BINDIR)/sqalloc" "$(DESTDIR)$(INCLUDEDIR)/sqalloc.h" \
	  "$(DESTDIR)$(LIBDIR)/libsqalloc.so.$(VERSION)" "$(DESTDIR)$(LIBDIR)/$(SONAME)" \
	  "$(DESTDIR)$(LIBDIR)/libsqalloc.so" "$(DESTDIR)$(LIBDIR)/libsqalloc.a" \
	  "$(DESTDIR)$(LIBDIR)/pkgconfig/sqalloc.pc" "$(DESTDIR)$(DATADIR)/sqalloc/sqalloc_sqlite3.c" \
	  "$(DESTDIR)$(CMAKEDIR)/sqalloc-config.cmake" "$(DESTDIR)$(CMAKEDIR)/sqalloc-config-version.cmake" \
	  "$(DESTDIR)$(MANDIR)/man1/sqalloc.1" "$(DESTDIR)$(MANDIR)/man3/sqalloc.3"
	rmdir "$(DESTDIR)$(CMAKEDIR)" "$(DESTDIR)$(DATADIR)/sqalloc" 2>/dev/null || true
